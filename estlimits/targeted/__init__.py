"""Targeted searches, which look only round outside events such as gamma-ray bursts."""
