"""The paper's macroscopic two-phase model, closed: its coefficients, their fit, and its flow."""
