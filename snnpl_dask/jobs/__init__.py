"""Each job, from checked options to its result. The shell, Python and pipelines all call these."""
