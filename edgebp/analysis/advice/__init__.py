"""Meter placement: where meters would make a grid observable, redundant and more accurate."""
