"""Consistency tests: is a zero-lag louder than its background allows?"""
