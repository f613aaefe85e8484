"""What is predicted at a site: density, new measurements, integrals and horizons."""
