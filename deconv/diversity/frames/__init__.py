"""The frames made comparable, and the cut-outs of them that wavefronts are measured on."""
