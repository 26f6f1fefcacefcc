-- Green threads, timers, garbage collection and exceptions.
import Control.Concurrent
import Control.Exception
import Control.Monad
import System.Exit
import System.Timeout

main :: IO ()
main = do
  boxes <- forM [1 .. 4] $ \n -> do
    box <- newEmptyMVar
    _ <- forkIO (threadDelay 1000 >> (putMVar box $! sum (reverse [1 .. n * 50000 :: Integer])))
    pure box
  mapM takeMVar boxes >>= print
  timeout 20000 (evaluate (length (filter (== "") (map show [1 :: Integer ..])))) >>= print
  try (evaluate (1 `div` (0 :: Int))) >>= either (\e -> print (e :: ArithException)) print
  exitWith (ExitFailure 2)
