"""Water networks in EPANET's input format.

`source` makes a file safe for the `engine`, and `contents` and `rules` copy it out into a `model`.
`hydraulics` drives the engine: through time in `extended` and `simulation`, and for one instant in
`snapshots`, given the `boundary` readings and what `switching` and `history` make of the
`controls`. `adjoint` gives a `solution` its derivatives, and `network` offers the capabilities.
"""
