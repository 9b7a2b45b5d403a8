"""The multi-agent model: individuals as arrays, with a ledger for each step."""
