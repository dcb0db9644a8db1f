"""The lowest eigenpairs of L ψ = λ M ψ, by SLEPc. Start at `modes.py`."""
