"""Random choices. All come from `randrange`, with 0 as the plainest, so that hypothesis can shrink them."""


class Dice:
    def __init__(self, source):
        self.below = source.randrange

    def chance(self, percent):
        return percent > 0 and self.below(100) >= 100 - percent

    def pick(self, *options):
        return options[self.below(len(options))]

    def seconds(self, at_most):
        return at_most * self.below(1000) / 1000
