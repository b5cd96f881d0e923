"""What each release gave, in a folder named after its commit. scripts/record_release.py records one more.

    record            what is asked     test
    values.json       cases.py          test_values.py        every reader's values
    calls.json        calls.py          test_calls.py         the rest of the interface, and every option
    signatures.json   signatures.py     test_signatures.py    flags, names and parameters
    plain_ions.json   plain_ions.py     test_plain_ions.py    an ion's image without any option
    copy.zip          cases.py          test_copy.py          a copy that it wrote
    cache.zip         old_cache.py      test_old_cache.py     a cache folder that it filled

A release lacks the records of what it could not do, and those that would only repeat an earlier one. What is asked
must run on the release too, so it uses public names only.
"""
