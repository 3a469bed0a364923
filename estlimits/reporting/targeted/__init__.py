"""What a targeted search says in words: its methods, captions, report and sample paper."""
