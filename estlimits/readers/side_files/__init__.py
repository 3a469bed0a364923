"""The files beside a search's events and injections, such as vetoes or a list of galaxies.

`reader` reads them all. Each other module declares a `FileKind`, and gives its rows their meaning.
"""
