"""The likelihood and posterior flows, and the scaling around them."""
