name: neural_paper
