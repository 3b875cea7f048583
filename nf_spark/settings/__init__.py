"""Typed, validated settings for every step."""
