name: mts
