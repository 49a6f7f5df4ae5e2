-- Changes nothing. Its commit still writes, which shows that the partition takes a write.
return function() end
