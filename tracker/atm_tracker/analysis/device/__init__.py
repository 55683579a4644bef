"""What several qubits on one clock have in common."""
