-- Makes only the write that every script makes which commits, to see that the partition takes one.
return function() end
