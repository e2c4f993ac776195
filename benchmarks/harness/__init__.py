"""What the commands share: processes with time-outs, facts of the machine, and reports."""
