"""Smooth means under a choice of noise laws. Where one suits, few runs teach it far more than a network."""
