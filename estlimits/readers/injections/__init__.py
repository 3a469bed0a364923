"""Tables in, injections out."""
