"""Constraints: runs on an exact penalty, one after another, until its weights suit."""
