"""One likelihood for many questions: many data sets, evidence, discrete parameters and best values."""
