"""Readers and writers of every file that users supply or receive."""
