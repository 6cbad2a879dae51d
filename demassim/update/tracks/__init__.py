"""Surveys whose points lie close together along lines that are far apart: tracks, sections and profiles."""
