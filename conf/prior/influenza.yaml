contact_rate: LogNormal(log(1.5), 0.5)
recovery_rate: LogNormal(log(0.5), 0.5)
dispersion: LogNormal(log(10), 1)
