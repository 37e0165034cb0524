"""Firmware as a script: a program in its own process, on an emulated DW1000 or DW3000."""
