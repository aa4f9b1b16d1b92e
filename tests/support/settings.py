from nf.config import resolve


def load(file, environment, flags):
    return resolve(file, environment, flags)[0]
