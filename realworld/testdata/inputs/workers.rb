# Uses extension modules, threads, a fork and a child process.
require 'digest'
require 'json'

def digest(count) = Digest::SHA256.hexdigest((1..count).map(&:to_s).to_json)

$stdout.sync = true
puts (1..4).map { |n| Thread.new { digest(n * 5000) } }.map(&:value)
Process.wait(fork { puts digest(100) })
puts `echo child`
