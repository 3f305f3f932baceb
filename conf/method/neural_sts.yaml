name: neural_sts
