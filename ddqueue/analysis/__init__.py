"""Questions asked of solved models: waiting times, sweeps and plots."""
