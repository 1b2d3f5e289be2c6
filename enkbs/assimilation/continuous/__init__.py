"""The paper's schemes and the exact method, which take an exact and finely sampled path."""
