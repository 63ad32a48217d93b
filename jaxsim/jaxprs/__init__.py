"""The one place that reads jaxprs: a walker, and a table of rules for each meaning."""
