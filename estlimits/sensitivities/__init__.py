"""What papers print beside their limits: efficiencies, amplitudes and volumes."""
