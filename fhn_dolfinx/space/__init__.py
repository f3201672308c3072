"""The discrete system M w′ = F(w) + S(t) − K w, and the solves with it."""
