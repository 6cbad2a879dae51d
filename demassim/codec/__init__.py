"""Lossless compression of grids. docs/dmz-format.md specifies every byte, and files of version 1 must open for ever."""
