"""Procedures, each written once against a weight map."""
