"""Steady, isothermal gas networks, read from TOML or GasLib files.

A reader turns a file into `elements`; `laws` and `newton` are the mathematics;
`hydraulics` keeps what repeated solves share; `model` offers the capabilities.
"""
