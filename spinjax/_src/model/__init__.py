"""The canonical problem and its mathematics: units, the KKT system, the check, certificates."""
