"""Small programs that use Anabranch. The tests run them."""
