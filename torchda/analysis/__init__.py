"""The update formulas as plain tensor functions, and the modules that fill their slots.

Members, anomalies and innovations are rows. S stands for the predicted anomalies, whitened and
scaled so that SᵀS = R^(−1/2) H P Hᵀ R^(−1/2), and Z for the state's, with ZᵀZ = P.
"""
