"""Broadband pulses on one spin, beside other tools."""
