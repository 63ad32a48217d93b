"""The steps of `feature_networks.network_with`.

`catalogue` lists the features, and `layout` gives each its queue. The rest write the keys.
"""
