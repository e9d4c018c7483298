"""Observers that run on samples."""
