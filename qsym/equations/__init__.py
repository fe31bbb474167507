"""Any just-identified system of estimating equations: its root, moments and expansion."""
