// For `deno run --preload`. Stands in for a file system that has no flush.

Deno.FsFile.prototype.sync = () => Promise.reject(new Error("Not supported (os error 95)"));
