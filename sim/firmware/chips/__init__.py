"""The DW1000 and the DW3000, as their SPI registers show them. They use only the public members of `Node`."""
