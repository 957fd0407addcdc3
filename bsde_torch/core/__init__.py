"""Errors, random streams, autograd helpers and files. Nothing here knows of BSDEs."""
