"""All that measures or proves a result, and the files that later tools need."""
