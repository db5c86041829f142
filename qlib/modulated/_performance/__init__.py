"""How the modulated queue performs, for known rates and over a posterior."""
