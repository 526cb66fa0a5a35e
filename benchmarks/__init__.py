"""Measurements of hpcbpx. README.md in this folder says how to run them."""
