"""Plant models from MATLAB, Octave, NumPy and JSON files."""
