"""The Event Stacking Test and the Loudest Event Test."""
