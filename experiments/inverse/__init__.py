"""Fits through a solve or a time stepper."""
