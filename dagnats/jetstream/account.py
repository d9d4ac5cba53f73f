from dagnats.jetstream.api import naming_cures as naming_cures
from dagnats.store.account import Account as Account
