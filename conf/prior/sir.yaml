contact_rate: LogNormal(log(0.4), 0.5)
recovery_rate: LogNormal(log(0.125), 0.2)
