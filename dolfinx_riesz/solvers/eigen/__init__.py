"""The lowest eigenpairs of L ψ = λ M ψ, by SLEPc. Start at `modes.py`.

`lanczos.py` stands apart: it finds the largest eigenpairs of a covariance.
"""
