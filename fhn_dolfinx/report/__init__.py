"""Pictures and the HTML page, made from result files alone. Nothing here imports DOLFINx."""
