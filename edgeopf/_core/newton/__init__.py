"""The interior-point method, with its Newton systems solved along the spanning tree."""
